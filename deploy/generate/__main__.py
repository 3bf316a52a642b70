"""Rewrite every generated file: `make generate`."""

from deploy.generate import dashboard, metrics_page, plain, settings_page, values_schema

# In order: the plain files are rendered from the chart, which needs its schema.
FILES = {
    metrics_page.PATH: metrics_page.render,
    settings_page.PATH: settings_page.render,
    dashboard.PATH: dashboard.render,
    values_schema.PATH: values_schema.render,
    plain.MANIFESTS: plain.manifests,
    plain.ALERTS: plain.alerts,
}

if __name__ == "__main__":
    for path, render in FILES.items():
        path.write_text(render())
