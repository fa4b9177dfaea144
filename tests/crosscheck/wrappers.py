"""Models made from models: the nestings that are drawn, and the choices that each goes with."""

# The layers, from the outside in. Those inside "joint" are around its first asset.
WRAPPERS = (
    *("quanto", "discounted", "hull-white", "joint", "slv"),
    *("discounted/quanto", "discounted/hull-white", "hull-white/discounted", "hull-white/quanto"),
    *("quanto/slv", "discounted/slv"),
    *("quanto/joint", "hull-white/joint", "joint/quanto", "joint/slv"),
    *("discounted/joint/quanto", "hull-white/joint/quanto"),
)
# The other twists bring a model of their own, or read its numbers.
WRAPPED_TWISTS = ("none", "table", "legs", "paths", "replayed", "watched", "early-exercise")


def layers_in(combination):
    return [] if combination.wrapper == "none" else combination.wrapper.split("/")


def can_be_wrapped(c):
    """Whether the combination's wrapper goes with its other choices."""
    layers = set(layers_in(c))
    if not layers:
        return True
    if c.twist not in WRAPPED_TWISTS or (c.option == "scheme" and layers != {"discounted"}):
        return False
    if "joint" in layers:
        return c.model == "two-assets"
    if "slv" in layers:  # The regression for early exercise does not see its variance.
        return c.model in ("flat", "curves", "local-vol") and c.twist != "early-exercise"
    return c.model != "cir" or layers == {"discounted"}
