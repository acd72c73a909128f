"""The engine's Hermite–Obreschkoff method, lifted and condensed."""
