"""From YAML to a checked `Study`."""

from wgcli.study.config.reader import Settings, Study, read_document, read_study

__all__ = ["Settings", "Study", "read_document", "read_study"]
