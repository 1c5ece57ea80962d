"""Cutting cells and faces into *tiles*: simplices that fill them without overlap."""
