"""The scan and merge stages. They reach the world only through `ports`, so they also run in simulation."""
