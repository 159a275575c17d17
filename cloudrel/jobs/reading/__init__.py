"""From files and sources to a service's Panel."""
