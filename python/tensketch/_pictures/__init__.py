"""Figures and notebook tables. They are given plain arrays and texts, and know no model."""
