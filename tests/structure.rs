//! Holds the library's source to the shape that docs/architecture.md describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Item, UseTree};

/// The top-level modules. Each may import only from those before it.
const ORDER: &[&str] = &[
    "support",
    "error",
    "clock",
    "quota",
    "algorithm",
    "control",
    "route",
    "key",
    "batch",
    "ban",
    "tracking",
    "alert",
    "rule",
    "store",
    "engine",
    "response",
    "request",
    "limiter",
    "handle",
    "layer",
    "admin",
];

/// A path from the crate's root, such as `store::memory::table`.
type ItemPath = Vec<String>;
/// For each file, the files that define what it uses.
type Imports = BTreeMap<ItemPath, BTreeSet<ItemPath>>;

/// What one file defines, passes on and uses, with its tests left out.
#[derive(Default)]
struct Module {
    path: ItemPath,
    children: BTreeSet<String>,
    types: Vec<String>,
    /// Where each name that it imports comes from.
    names: BTreeMap<String, ItemPath>,
    uses: Vec<ItemPath>,
}

impl Module {
    fn parse(path: ItemPath, source: &str) -> Self {
        let mut module = Self { path, ..Self::default() };
        let file = syn::parse_file(source).unwrap();
        for item in &file.items {
            match item {
                Item::Mod(child) => _ = module.children.insert(child.ident.to_string()),
                Item::Struct(item) => module.types.push(item.ident.to_string()),
                Item::Enum(item) => module.types.push(item.ident.to_string()),
                Item::Trait(item) => module.types.push(item.ident.to_string()),
                Item::Type(item) => module.types.push(item.ident.to_string()),
                _ => {}
            }
        }
        module.visit_file(&file);
        module
    }

    /// `None` if the path does not start in this crate.
    fn absolute(&self, written: &[String]) -> Option<ItemPath> {
        let first = written.first()?;
        if !["crate", "self", "super"].contains(&&first[..]) && !self.children.contains(first) {
            return None;
        }
        let mut path = self.path.clone();
        for segment in written {
            match &segment[..] {
                "crate" => path.clear(),
                "super" => _ = path.pop(),
                "self" => {}
                name => path.push(name.to_owned()),
            }
        }
        Some(path)
    }
}

fn flatten(tree: &UseTree, prefix: &[String]) -> Vec<ItemPath> {
    let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
    match tree {
        UseTree::Path(path) => flatten(&path.tree, &with(&path.ident)),
        UseTree::Name(name) => vec![with(&name.ident)],
        UseTree::Rename(rename) => vec![with(&rename.ident)],
        UseTree::Glob(_) => vec![prefix.to_vec()],
        UseTree::Group(group) => group.items.iter().flat_map(|it| flatten(it, prefix)).collect(),
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for written in flatten(&item.tree, &[]) {
            let Some(path) = self.absolute(&written) else { continue };
            self.names.insert(path.last().unwrap().clone(), path.clone());
            if matches!(item.vis, syn::Visibility::Inherited) {
                self.uses.push(path);
            }
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let written: Vec<_> = path.segments.iter().map(|it| it.ident.to_string()).collect();
        if written.len() > 1 {
            self.uses.extend(self.absolute(&written));
        }
        visit::visit_path(self, path);
    }

    // `pub(in crate::store)` uses nothing, and an inline module is a test.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}

struct Source(BTreeMap<ItemPath, Module>);

impl Source {
    fn of_the_library() -> Self {
        let mut source = Self(BTreeMap::new());
        source.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
        source
    }

    fn read(&mut self, folder: &Path, parent: &[String]) {
        for entry in folder.read_dir().unwrap() {
            let file = entry.unwrap().path();
            let name = file.file_stem().unwrap().to_str().unwrap();
            let path = match name {
                "lib" | "mod" => parent.to_vec(),
                _ => [parent, &[name.to_owned()]].concat(),
            };
            if file.is_dir() {
                self.read(&file, &path);
            } else if file.extension().is_some_and(|it| it == "rs") {
                self.add(path, &std::fs::read_to_string(&file).unwrap());
            }
        }
    }

    fn add(&mut self, path: ItemPath, text: &str) {
        self.0.insert(path.clone(), Module::parse(path, text));
    }

    /// The file that defines an item, through any that pass it on.
    fn home(&self, item: &[String]) -> ItemPath {
        let depth = (0..=item.len()).rfind(|&depth| self.0.contains_key(&item[..depth])).unwrap();
        let module = &self.0[&item[..depth]];
        match item.get(depth).and_then(|name| module.names.get(name)) {
            Some(origin) => self.home(origin),
            None => module.path.clone(),
        }
    }

    fn imports(&self) -> Imports {
        let of = |module: &Module| {
            let homes = module.uses.iter().map(|item| self.home(item));
            homes.filter(|home| *home != module.path).collect()
        };
        self.0.iter().map(|(path, module)| (path.clone(), of(module))).collect()
    }

    /// The files that lead back to themselves.
    fn files_in_circles(&self) -> Vec<String> {
        let imports = self.imports();
        let is_in_circle = |start: &&ItemPath| {
            let mut reached = BTreeSet::new();
            let mut next: Vec<_> = imports[*start].iter().collect();
            while let Some(file) = next.pop() {
                if reached.insert(file) {
                    next.extend(&imports[file]);
                }
            }
            reached.contains(start)
        };
        imports.keys().filter(is_in_circle).map(|path| path.join("::")).collect()
    }

    fn upward_imports(&self) -> Vec<String> {
        let height = |path: &ItemPath| {
            let Some(top) = path.first() else { return ORDER.len() };
            ORDER.iter().position(|it| it == top).unwrap_or_else(|| panic!("add {top} to ORDER"))
        };
        let mut found = Vec::new();
        for (file, homes) in self.imports() {
            let above = homes.iter().filter(|home| height(home) > height(&file));
            found.extend(above.map(|home| format!("{} -> {}", file.join("::"), home.join("::"))));
        }
        found
    }

    fn shared_names(&self) -> Vec<&str> {
        let mut seen = BTreeSet::new();
        let types = self.0.values().flat_map(|module| module.types.iter().collect::<BTreeSet<_>>());
        types.filter(|name| !seen.insert(*name)).map(String::as_str).collect()
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(Source::of_the_library().files_in_circles(), [""; 0]);
}

#[test]
fn no_module_imports_from_one_above_it() {
    assert_eq!(Source::of_the_library().upward_imports(), [""; 0]);
}

#[test]
fn no_two_types_share_a_name() {
    assert_eq!(Source::of_the_library().shared_names(), [""; 0]);
}

#[test]
fn a_file_that_breaks_the_shape_is_found() {
    let mut source = Source::of_the_library();
    let units = vec!["clock".to_owned(), "units".to_owned()];
    source.add(units, "struct Quota(crate::batch::Batch);");

    assert!(source.files_in_circles().contains(&"clock::units".to_owned()));
    assert_eq!(source.upward_imports(), ["clock::units -> batch"]);
    assert_eq!(source.shared_names(), ["Quota"]);
}
