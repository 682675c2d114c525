"""The one view of a plan, for this machine and for others."""
