"""A throwaway cache that shows every part of the UI, with no network."""
