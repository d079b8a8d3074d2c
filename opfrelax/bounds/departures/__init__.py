"""A bound from a local optimum for loads whose laws have steps or kinks within reach."""
