"""One file a format. Each module offers a `FORMAT`, which `app.inputs.files` lists."""
