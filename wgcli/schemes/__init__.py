"""The schemes that `method.scheme` names. Start at scheme.py."""
