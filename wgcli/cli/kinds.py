"""The kinds of file that wgcli writes, and telling them by their contents, in every release."""

import mmap
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from wgcli.errors import WgcliError


class FileKind(Enum):
    """A kind of file. Its value is how a message names it."""

    STUDY = "the results of a study"
    ONE_MESH = "the results on one mesh"
    MESH = "a mesh"
    SOLUTION = "a solution"
    PICTURE = "a picture"
    REPORT = "a report"
    RESUME = "the levels of --resume"

    @classmethod
    def of_results(cls, results: Mapping[str, Any]) -> "FileKind":
        return cls.STUDY if "runs" in results else cls.ONE_MESH

    def may_replace(self, other: "FileKind | None") -> bool:
        """Whether the other is the same kind, or a single solve that a whole study replaces."""
        return other is self or (self, other) == (FileKind.STUDY, FileKind.ONE_MESH)


_JSON_RESULTS = rb'\s*\{.*?"schema"\s*:'
_VTU = rb'<\?xml version="1.0" encoding="UTF-8"\?>\s+<VTKFile type="UnstructuredGrid"[^>]*>\s+'
# The title of a table, which may be wrapped, names the method or says that it compares several.
_TITLE = rb"(?=[^\n]*?(?:\n  [^\n]*?)*?(?:[kqr] = |Errors|Summary))[^\n]*\n(?:  [^\n]*\n)*"
_NO_HEADING = rb"(?!.*\n#)"  # A user has added one, if a Markdown table has become a document.
# Only floats and their remarks follow, so a paper that has grown out of our LaTeX is not ours.
_FLOAT = rb"\\begin\{(table|figure)\}(?>.*?\\end\{\1\})"
_FLOATS = rb"(?:(?:" + _FLOAT + rb"|\\par\{\\footnotesize[^\n]*|\\clearpage)\s*)*+"
_TABLES = rb"% Needs \\usepackage\{booktabs\}\s+"
_ARTICLE = (
    rb"\\documentclass\{article\}\s+\\usepackage\{booktabs\}\s+\\usepackage\{graphicx\}\s+"
    rb"\\begin\{document\}\s+\\section\{Numerical results\}\s+\{\\sloppy\s+"
    rb"(?:(?:We solve|On|Between|All other|The|Here|Rates) [^\n]*\n)+"
    rb"All was computed with wgcli [^\s\\]+\\par\}\s+"
)

# A file of each kind begins like this. The first pattern that matches counts.
_BEGINNINGS = [
    (FileKind.RESUME, rb'\{"wgcli_resume"'),
    (FileKind.MESH, rb'\{"version":1,"points":'),
    (FileKind.MESH, rb"\$MeshFormat\s+2\.2 0 8\s(?!.*\$\w*Data\s)"),
    # wgcli puts all nodes into one block, where Gmsh has a block for each entity.
    (FileKind.MESH, rb"\$MeshFormat\s+4\.1 0 8\s.*?\$Nodes\s+1 (\d+) 1 \1\s(?!.*\$\w*Data\s)"),
    (FileKind.MESH, rb"OFF\s+\d+ \d+ \d+\s"),
    (FileKind.SOLUTION, _VTU + rb"""(?>.*?<DataArray [^>]*?Name=["'])(?:u"|uncertain: )"""),
    (FileKind.MESH, _VTU),
    # Users draw with Matplotlib too. Unlike its defaults, wgcli's PNG has 300 dots an inch (0x2e23
    # a metre), and its PDF and SVG have no date.
    (FileKind.PICTURE, rb"\x89PNG.{,200}?tEXtSoftware\0Matplotlib(?>.*?pHYs)\0\0\x2e\x23"),
    (FileKind.PICTURE, rb"%PDF-1\.4\n%\xac\xdc \xab\xba\n(?!.*/CreationDate)"),
    (FileKind.PICTURE, rb"<\?xml(?!.*<dc:date>).{,1000}?<svg .*?<dc:title>Matplotlib v"),
    (FileKind.REPORT, rb"<!DOCTYPE html>.{,500}?<title>Convergence study: "),
    (FileKind.REPORT, _ARTICLE + _FLOATS + rb"\\end\{document\}\s*\Z"),
    (FileKind.STUDY, rb"family,k,q,r,scheme,mesh,"),
    (FileKind.ONE_MESH, rb"k,q,r,scheme,mesh,|schema,mesh,dim,"),
    (FileKind.ONE_MESH, _TABLES + rb"(?=.*?\nquantity & value )" + _FLOATS + rb"\Z"),
    (FileKind.STUDY, _TABLES + _FLOATS + rb"\Z"),
    (FileKind.ONE_MESH, _TITLE + rb"\s*\| quantity +\| value " + _NO_HEADING),
    (FileKind.STUDY, _TITLE + rb"\s*\|[^\n]*\n\| -[-: |]+\s" + _NO_HEADING),
    (FileKind.ONE_MESH, _TITLE + rb"quantity +value\s+---"),
    (FileKind.STUDY, _TITLE + rb"[^\n]*\n-+(?:  -+)+\r?\n"),
]


def kind_of(path: str) -> FileKind | None:
    """The kind of a file that is not empty; None unless it is as wgcli writes such files."""
    from wgcli.study.results.saved import read_results

    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            for kind, beginning in _BEGINNINGS:
                if re.match(beginning, data, re.DOTALL):
                    return kind
            is_json = bool(re.match(_JSON_RESULTS, data, re.DOTALL))
        return FileKind.of_results(read_results(path)) if is_json else None
    except (OSError, WgcliError):
        return None
