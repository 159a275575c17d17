"""Fits a service's models on its history."""
