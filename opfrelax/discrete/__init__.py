"""Controls that move in steps: switched capacitors, on/off loads and regulator taps."""
