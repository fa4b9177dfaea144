"""Average an integrand: the blocked loop, levels, adaptivity and sharding."""
