"""What happens as a job starts, asks for something and ends."""
