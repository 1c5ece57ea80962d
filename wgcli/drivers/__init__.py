"""The ways to solve an equation on one mesh."""
