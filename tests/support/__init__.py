"""Models, exact answers and checks that several tests share. Nothing here uses the code under test."""
