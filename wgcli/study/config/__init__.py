"""From YAML to a checked `Study`."""

from wgcli.study.config.plans import Plan, Settings, Study
from wgcli.study.config.reader import read_document, read_study

__all__ = ["Plan", "Settings", "Study", "read_document", "read_study"]
