"""Ordinary problem files on the public API; `pdeflow examples NAME` prints one."""
