"""Checks at run time of what the library has inferred about a user's code.

Reading a trace can never be complete, so these checks do not depend on it. They run on the host,
around an eager call, and add nothing to a program under `jit`.
"""
