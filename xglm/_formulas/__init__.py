"""Formulas and groups. Their libraries load only when used."""
