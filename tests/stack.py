"""A way round a cost that CPython puts on deep calls, which takes up to a tenth of tracing."""


def on_a_large_stack(function):
    """Call `function` with 1 MB of room for its frames.

    CPython keeps frames in chunks of 16 kB, and maps and unmaps one whenever a call crosses the end
    of the last. This function's own frame is so large that it gets a chunk of 2 MB.
    """
    return function()


on_a_large_stack.__code__ = on_a_large_stack.__code__.replace(co_stacksize=2**17)
