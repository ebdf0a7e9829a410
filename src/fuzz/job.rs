//! A job file, through to each chip's image. An input is the file, and its firmware is in memory.

use std::collections::BTreeMap;

use super::{CATALOGUE, PASS, Reach};
use crate::burn::{Order, Target, Task};
use crate::image::Image;
use crate::pool::Serial;
use crate::protocol::{self, Options, Scope};
use crate::recipe::{Bundle, JOB_FILE, Merger, Recipe, Serials, Transform};
use crate::text;

/// `fill` may make 1 GiB by design, which would leave time for little else.
const LARGEST_FILL: u64 = 1 << 17;

const FILES: [(&str, &[u8]); 5] = [
    ("a.hex", b":080000000C2834120030FF3F10\n:02002000FFFFE0\n:00000001FF\n"),
    ("b.s19", b"S107010001020304ED\nS9030000FC\n"),
    ("c.bin", b"\x01\x02\x03\x04\x05\x06\x07\x08\x09"),
    ("d.hxl", b":020000000102FB\n:00000001FF\n"),
    ("d.hxh", b":020000000304F7\n:00000001FF\n"),
];

pub fn seeds() -> Vec<Vec<u8>> {
    include_str!("seeds/jobs.txt").split("---\n").map(Vec::from).collect()
}

pub fn run(input: &[u8]) -> Reach {
    let Ok(recipe) = Recipe::parse(JOB_FILE, &text::decode(input)) else { return "parse" };
    // A station stores the recipe, and burns what it reads back.
    let stored = recipe.to_toml().unwrap();
    assert_eq!(Recipe::parse(JOB_FILE, &stored).unwrap().to_toml().unwrap(), stored);

    let chip = CATALOGUE.get(recipe.chip.as_deref().unwrap_or("at28c256"));
    let (Ok(chip), Ok(())) = (chip, recipe.check_confined()) else { return "names" };
    let files = FILES.iter().map(|&(name, bytes)| (name.into(), bytes.into())).collect();
    let bundle = Bundle { name: JOB_FILE.into(), recipe, files };
    if fills_much(&bundle) {
        return "skipped";
    }
    let serials = bundle.recipe.pools().into_iter().map(|pool| (pool.into(), serial(pool)));
    let built = bundle.build_unit(&chip, &Serials::new());
    let Ok(whole) = built.and_then(|_| bundle.build_unit(&chip, &serials.collect())) else {
        return "build";
    };
    for (field, place) in bundle.recipe.fields.iter().zip(&whole.fields) {
        field.read(&chip, place.clone(), &whole.image);
    }
    let Ok(shares) = bundle.recipe.share(&whole, &chip) else { return "set" };
    let Some(name) = chip.protocols.keys().next_back() else { return "plan" };
    let target = Target::new("none", protocol::find(name).unwrap(), None, Options::default());
    let (target, options) = (target.unwrap(), &bundle.recipe.options);
    let fits = |share| {
        let order = Order::new(chip.clone(), Task::Flash(share));
        target.check(&Order { options: options.clone(), ..order }).is_ok()
    };
    let is_sound = options.check(target.protocol, Scope::Job).is_ok() && shares.iter().all(fits);
    if is_sound { PASS } else { "plan" }
}

/// A pool's name is its value, so that the input has a say in that too.
fn serial(pool: &str) -> Serial {
    Serial {
        value: pool.into(),
        counted: pool.starts_with('1'),
        columns: BTreeMap::from([("key".into(), "C0FFEE00".into())]),
        record: Some((0x200, vec![1, 0x34, 2, 0x34])),
    }
}

/// Follows the job as far as it goes, and stops short of a fill over `LARGEST_FILL`.
fn fills_much(bundle: &Bundle) -> bool {
    let is_large = |transform: &Transform, image: &Image| {
        let table = toml::Table::from(transform.clone());
        let range = match text::halves(table.get("fill")?.as_str()?, '@').1 {
            Some(range) => text::range(range).ok()?,
            None => image.extent()?,
        };
        (range.end - range.start > LARGEST_FILL).then_some(())
    };
    let follow = |transforms: &[Transform], image: Image| {
        transforms.iter().try_fold(image, |image, transform| match is_large(transform, &image) {
            Some(()) => Err(true),
            None => Transform::apply_all(std::slice::from_ref(transform), image).or(Err(false)),
        })
    };
    let whole = || {
        let mut merger = Merger::default();
        for entry in &bundle.recipe.files {
            let Some(loaded) = bundle.load(entry).or(Err(false))? else { continue };
            merger.add(&entry.path, follow(&entry.transforms, loaded.image)?).or(Err(false))?;
        }
        follow(&bundle.recipe.transforms, merger.finish())
    };
    whole() == Err(true)
}
