"""Simulated physics: the air, the world around it, mock and emulated devices, the fast simulator."""
