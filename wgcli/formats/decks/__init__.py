"""Readers of the input decks of structural codes."""
