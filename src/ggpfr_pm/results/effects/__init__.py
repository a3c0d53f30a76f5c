"""Tables of effects: terms, their curves, population averages and contrasts."""
