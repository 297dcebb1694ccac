"""`init --from`: facts/ measures the data, and a recipe of goals/ chooses the rest by rules/."""
