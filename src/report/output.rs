//! Where an export goes. A file appears whole or not at all.

use std::fs::File;
use std::io::{
    BufWriter, Write, {self},
};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

pub(crate) struct Output {
    writer: BufWriter<Box<dyn Write + Send>>,
}

/// The file being written, which is deleted unless it is moved to the path beside it.
#[derive(Default)]
pub(crate) struct Draft(Option<(TempPath, PathBuf)>);

impl Draft {
    /// Call it once the output is flushed.
    pub fn commit(self) -> io::Result<()> {
        self.0.map_or(Ok(()), |(temporary, target)| temporary.persist(target).map_err(|failure| failure.error))
    }
}

/// Whether `b` is the file `a`, or a file in the folder `a`. `-` is standard input.
pub(crate) fn is_same_file(a: &Path, b: &Path) -> bool {
    let resolve = |path: &Path| if path == Path::new("-") { PathBuf::from("/dev/stdin") } else { path.to_owned() };
    #[cfg(unix)]
    let identity = |path: &Path| {
        use std::os::unix::fs::MetadataExt;
        resolve(path).metadata().ok().filter(std::fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
    };
    #[cfg(not(unix))]
    let identity = |path: &Path| resolve(path).canonicalize().ok();
    let Some(file) = identity(b) else { return false };
    let members = || crate::capture::list_folders(&[a.to_owned()]).unwrap_or_default();
    members().iter().any(|member| identity(&member.path).as_ref() == Some(&file))
}

impl Output {
    fn direct(writer: impl Write + Send + 'static) -> Self {
        Self { writer: BufWriter::with_capacity(64 * 1024, Box::new(writer)) }
    }

    pub fn stdout() -> Self {
        Self::direct(io::stdout())
    }

    pub fn create(path: &Path) -> io::Result<(Self, Draft)> {
        let existing = path.metadata().ok();
        // A pipe or a device cannot be replaced.
        if existing.as_ref().is_some_and(|file| !file.is_file()) {
            return File::options().write(true).open(path).map(|file| (Self::direct(file), Draft::default()));
        }
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let create = |path: &Path| File::create_new(path);
        let (file, temporary) = tempfile::Builder::new().prefix(".baseview-").make_in(folder, create)?.into_parts();
        existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))?;
        Ok((Self::direct(file), Draft(Some((temporary, target)))))
    }
}

impl Write for Output {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}
