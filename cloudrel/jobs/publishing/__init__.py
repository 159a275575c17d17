"""What follows once every service is scored."""
