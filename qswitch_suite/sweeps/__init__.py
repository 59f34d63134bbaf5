"""Running agents × loads × seeds as cells, on cores or a cluster."""
