//! The page's files, embedded in the binary.

macro_rules! embed {
    ($($name:literal),* $(,)?) => { &[$(($name, include_bytes!(concat!("page/", $name)))),*] };
}

/// Every file of the folder `page`.
const FILES: &[(&str, &[u8])] = embed![
    "actions.js",
    "api.js",
    "chart.js",
    "diagnosis.js",
    "dialog.js",
    "dom.js",
    "format.js",
    "header.js",
    "icon.svg",
    "index.html",
    "keys.js",
    "layout.css",
    "main.js",
    "map-painter.js",
    "map.js",
    "moves.js",
    "notices.js",
    "overview.js",
    "plan.js",
    "readings.js",
    "shards.js",
    "slots.js",
    "theme.css",
    "weights.js",
    "widgets.js",
];

/// Returns the content type and the content of the file at a request's path.
pub fn find(path: &str) -> Option<(&'static str, &'static [u8])> {
    let wanted = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let (name, content) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let kind = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "application/octet-stream",
    };
    Some((kind, content))
}

#[test]
fn every_file_of_the_page_is_embedded() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/admin/dashboard/page");
    for file in std::fs::read_dir(folder).unwrap() {
        let path = format!("/{}", file.unwrap().file_name().display());
        assert!(find(&path).is_some(), "{path}");
    }
}
