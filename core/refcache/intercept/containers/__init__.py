"""Plain git in a job's container: named pipes join it, and its own HTTP helper, to a relay on the host."""
