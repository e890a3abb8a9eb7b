"""What the user can ask for. Each is a short user of a session."""
