"""The extended model: the paper's, with the additions that docs/models.md describes."""
