"""The method itself: its options, its state, one step of a given length, and the pullback."""
