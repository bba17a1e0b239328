"""Pipeline files. Installed as `mrstat.pipelines`."""
