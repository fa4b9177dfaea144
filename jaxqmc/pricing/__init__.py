"""Join a model and a contract into an integrand; smooth it, plan it and differentiate it."""
