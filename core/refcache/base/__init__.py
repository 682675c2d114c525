"""What every other package needs: errors, events, text, units and URLs."""
