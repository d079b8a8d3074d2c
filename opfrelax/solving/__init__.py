"""From a network to a verdict."""
