"""Joining several problems on one atlas into one."""
