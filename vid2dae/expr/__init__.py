"""Expressions: their tree, parser, library terms, evaluators and printers."""
