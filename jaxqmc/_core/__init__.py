"""What every part is built on: the pytree base, input checks, programs and displays."""
