"""Bounds on formulas, which show where data change too fast for a rule's points to see."""
