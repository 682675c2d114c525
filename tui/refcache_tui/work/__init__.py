"""What runs behind the screen: reading, measuring and the admin's tasks."""
