"""Reports as files: a workbook, or one HTML page that prints well. Rows are written as they come."""

from common.documents.content import Cell, Column, Document, Section, figure, shown, text
from common.documents.files import FORMATS, Progress, output_path, save, write

__all__ = [
    "FORMATS",
    "Cell",
    "Column",
    "Document",
    "Progress",
    "Section",
    "figure",
    "output_path",
    "save",
    "shown",
    "text",
    "write",
]
