// Bundles src/ into dist/. Each command is a chunk of its own, so a process loads only what it runs.
import { chmod, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { build } from 'esbuild';

// The Kubernetes client's generated files only declare classes. Saying so drops the APIs that nothing calls.
const dropUnusedApis = {
  name: 'drop-unused-apis',
  setup(bundler) {
    bundler.onResolve({ filter: /^\./ }, ({ path, resolveDir }) =>
      resolveDir.includes('/@kubernetes/client-node/dist/gen')
        ? { path: join(resolveDir, path), sideEffects: false }
        : undefined,
    );
  },
};

// An import reads all of a module's exports, and for those of node:http Node loads its whole WebSocket client.
const requireHttp = {
  name: 'require-http',
  setup(bundler) {
    bundler.onResolve({ filter: /^(node:)?http$/ }, ({ kind }) =>
      kind === 'import-statement' ? { path: 'http', namespace: 'required' } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'required' }, () => ({
      contents: "module.exports = require('node:http');",
    }));
  },
};

await rm('dist', { recursive: true, force: true });
await build({
  entryPoints: ['src/cli/main.ts'],
  outdir: 'dist',
  bundle: true,
  splitting: true,
  minifyWhitespace: true,
  minifySyntax: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  outExtension: { '.js': '.mjs' },
  external: ['koffi'],
  // node-fetch loads this large fallback even where Node has the class itself.
  alias: { 'whatwg-url': 'node:url' },
  plugins: [dropUnusedApis, requireHttp],
  loader: { '.proto': 'text', '.sh': 'text' },
  banner: { js: "import{createRequire as __cr}from'node:module';const require=__cr(import.meta.url);" },
  logLevel: 'warning',
});

await build({
  entryPoints: { page: 'src/page/main.tsx', index: 'src/page/index.html', icon: 'src/page/icon.svg' },
  outdir: 'dist/page',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2023',
  loader: { '.html': 'copy', '.svg': 'copy' },
  logLevel: 'warning',
});

// One file that needs only Node. krew gives it a name with no extension, which Node reads as CommonJS.
await build({
  entryPoints: ['src/plugin/main.ts'],
  outfile: 'dist/kubectl-loopnas.cjs',
  bundle: true,
  minifyWhitespace: true,
  format: 'cjs',
  platform: 'node',
  target: 'node20',
  banner: { js: '#!/usr/bin/env node' },
  logLevel: 'warning',
});

// loopnas waits far more than it computes. Without the optimising compilers and with a heap that
// grows in small steps it takes a fifth less memory, and less time too.
const nodeFlags =
  '--no-opt --no-maglev --no-sparkplug --single-threaded --optimize-for-size --no-deprecation';

// libuv sizes its thread pool at first use, and loading an ES module already uses it. Calls on a
// dead share keep their threads (see src/share/queue.ts), so the default of four is far too few.
const launcher = `#!/usr/bin/env -S node ${nodeFlags}
process.env.UV_THREADPOOL_SIZE ??= '192';
import('./main.mjs');
`;
await writeFile('dist/loopnas.cjs', launcher);
for (const name of ['loopnas', 'kubectl-loopnas']) await chmod(`dist/${name}.cjs`, 0o755);
