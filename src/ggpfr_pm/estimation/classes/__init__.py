"""The search for classes of curves: its starts, its peaks, and needless classes."""
