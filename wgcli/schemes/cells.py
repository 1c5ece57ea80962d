"""Cells."""


class Cells:
    pass
