"""Devices, random numbers, ranks, storage and linear algebra."""
