"""Policies as files that need no torchfvi."""
