"""The symmetric 4D model: solving, features and tracking."""
