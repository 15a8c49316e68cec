"""The model classes, their algebra and the checks on their matrices."""
