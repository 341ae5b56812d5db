//! A set of a table's rows. Codes differ from segment to segment, so each has a region of its own.

use std::borrow::Cow;

use code_model::Region;

/// In the order of a scan's segments.
#[derive(Debug, Clone)]
pub struct Regions {
    main: Region,
    /// A segment past its end has all its rows in the set.
    others: Vec<Region>,
}

impl Regions {
    pub fn everything() -> Self {
        Region::everything().into()
    }

    /// Sets the region of the next segment.
    pub fn push(&mut self, region: Region) {
        self.others.push(region);
    }

    pub(crate) fn into_main(self) -> Region {
        self.main
    }

    pub(crate) fn at(&self, position: usize) -> Cow<'_, Region> {
        match position.checked_sub(1) {
            None => Cow::Borrowed(&self.main),
            Some(other) => (self.others.get(other))
                .map_or_else(|| Cow::Owned(Region::everything()), Cow::Borrowed),
        }
    }

    /// Intersects with `other`. If that is too complex, it returns false and changes nothing.
    #[must_use]
    pub fn and(&mut self, other: &Self) -> bool {
        if other.others.is_empty() {
            return self.main.and(&other.main);
        }
        // A region that is one box never makes another more complex.
        let may_fail = other.iter().any(|region| !region.is_box());
        let before = may_fail.then(|| self.clone());
        if self.others.len() < other.others.len() {
            (self.others).resize_with(other.others.len(), Region::everything);
        }
        let own = std::iter::once(&mut self.main).chain(&mut self.others);
        let fits = own.zip(other.iter()).all(|(own, other)| own.and(other));
        if let Some(before) = before.filter(|_| !fits) {
            *self = before;
        }
        fits
    }

    /// The rows that have a value of `column` which some row here may have. `None` if that is not limited.
    pub(crate) fn on_column(&self, column: usize) -> Option<Self> {
        let of_segment = |region: &Region| Some(Region::column(column, region.values_of(column)?));
        self.iter().map(of_segment).collect()
    }

    fn iter(&self) -> impl Iterator<Item = &Region> {
        std::iter::once(&self.main).chain(&self.others)
    }
}

impl From<Region> for Regions {
    fn from(main: Region) -> Self {
        Self {
            main,
            others: Vec::new(),
        }
    }
}

impl FromIterator<Region> for Regions {
    fn from_iter<I: IntoIterator<Item = Region>>(regions: I) -> Self {
        let mut regions = regions.into_iter();
        Self {
            main: regions.next().unwrap_or_else(Region::everything),
            others: regions.collect(),
        }
    }
}
