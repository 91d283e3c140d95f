"""Commands of `reflector`."""
