"""The Hosts section: other machines, over ssh."""
