"""Telling the operator what was decided. The gate is handed this, and no check reads it."""
