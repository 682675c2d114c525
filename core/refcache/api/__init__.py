"""What the commands, the UI and other programs call: `Cache`, and the work behind its methods."""
