"""Cutting cells and faces into simplices."""
