"""simopt"""
